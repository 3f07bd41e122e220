"""Put saved results side by side."""

from collections.abc import Sequence

from msgspec.structs import replace

from testbed.results import Result

_SOURCES = {"live": "live", "simulator": "simulated"}


def combine(named: Sequence[tuple[str, Result]]) -> list[Result]:
    """Merge the results that share a scenario and its timeline, and so can share plots. Each comes with its path."""
    families: dict[object, list[tuple[str, Result]]] = {}
    for path, result in named:
        families.setdefault((result.scenario, result.scoring), []).append((path, result))
    return [_merge(family) for family in families.values()]


def _merge(family: Sequence[tuple[str, Result]]) -> Result:
    results = [result for _, result in family]
    merged = replace(results[0], runs=[], setup={}, notes=list(dict.fromkeys(n for r in results for n in r.notes)))
    merged.central = next((result.central for result in results if result.central), None)
    if any(result.source == "live" for result in results):
        merged.source = "live"
    for path, result in family:
        variant = _variant(path, result, results)
        merged.runs += [replace(run, variant=variant or run.variant) for run in result.runs]
        merged.setup |= {f"{name} ({variant})" if variant else name: value for name, value in result.setup.items()}
    return merged


def _variant(path: str, result: Result, family: Sequence[Result]) -> str:
    """What sets a result apart from the others. Those that nothing sets apart count as repeats."""
    words = []
    if any(other.source != result.source for other in family):
        words.append(_SOURCES[result.source])
    alike = [other for other in family if other.source == result.source]
    if any(other.store != result.store for other in alike):
        words.append(result.store or "")
    alike = [other for other in alike if other.store == result.store]
    if any(bool(other.central) != bool(result.central) for other in alike):
        words.append("central cache" if result.central else "no central cache")
    alike = [other for other in alike if bool(other.central) == bool(result.central)]
    if any(result.setup.get(name, value) != value for other in alike for name, value in other.setup.items()):
        words.append(path)
    return ", ".join(words)
