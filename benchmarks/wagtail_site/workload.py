"""The site's content, its traffic and its trouble. Nothing here depends on the cache."""

import itertools
import json
import random
from pathlib import Path

MEMORY_MB = 4
WORKERS, THREADS = 2, 4

PAGES, PAGE_ZIPF, PAGES_PER_S = 20_000, 0.7, 36
# Every title has one of the terms, and visitors search for some of those.
TERMS, SEARCHED_TERMS, TERM_ZIPF, SEARCHES_PER_S = 200, 80, 0.7, 4

# The warm-up is not scored, and has more traffic, to stand for a longer one.
WARMUP_S, WARMUP_FACTOR, CALM_S, SPIKE_S = 100, 1.5, 50, 50
DURATION_S = WARMUP_S + CALM_S + SPIKE_S

# During the spike a batch job has the search index to itself for this long in every period, as a reindexing would.
LOCKED_TABLE, LOCKED_S, LOCK_PERIOD_S = "wagtailsearch_indexentry", 0.5, 1.0

_SYLLABLES = [consonant + vowel for consonant in "bdfgklmnprstvz" for vowel in "aeiou"]


def words(count: int, seed: int) -> list[str]:
    return random.Random(seed).sample(["".join(parts) for parts in itertools.product(_SYLLABLES, repeat=3)], count)


def slug(page: int) -> str:
    return f"page-{page}"


def write_stream(folder: Path, name: str, seed: int) -> tuple[Path, Path]:
    """A scenario and a trace for Locust: of "pages" or of "searches"."""
    keys, zipf, rate_per_s = {
        "pages": (list(map(slug, range(PAGES))), PAGE_ZIPF, PAGES_PER_S),
        "searches": (words(TERMS, 0)[:SEARCHED_TERMS], TERM_ZIPF, SEARCHES_PER_S),
    }[name]
    weights = [rank**-zipf for rank in range(1, len(keys) + 1)]
    drawn = random.Random(f"{name} {seed}").choices(keys, weights, k=2 * rate_per_s * DURATION_S)
    scenario, trace = folder / f"{name}.toml", folder / f"{name}.jsonl"
    lines = ({"t": number, "d": [{name: {"U": [key], "S": [1], "C": [1]}}]} for number, key in enumerate(drawn))
    trace.write_text("\n".join(map(json.dumps, lines)))
    scenario.write_text(
        f'rate = {rate_per_s}\nduration = {DURATION_S}\nmemory = "{MEMORY_MB}MB"\n[backends.{name}]\n'
        f"[[surges]]\nstart = 0\nhold = {WARMUP_S}\nfactor = {WARMUP_FACTOR}\n"
    )
    return scenario, trace
