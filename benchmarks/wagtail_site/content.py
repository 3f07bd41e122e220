"""Fills the site's database. It runs inside the project, under `manage.py shell`."""

import random
from typing import Any

from django.apps import apps
from django.db import connection

from benchmarks.wagtail_site.workload import PAGES, TERMS, slug, words


def create() -> None:
    """In bulk, since Wagtail's own `add_child` would take a quarter of an hour."""
    page_model: Any = apps.get_model("wagtailcore", "Page")
    home: Any = apps.get_model("home", "HomePage").objects.get()
    rng, terms, others = random.Random(0), words(TERMS, 0), words(5000, 1)
    pages = []
    for number in range(PAGES):
        title = " ".join([rng.choice(terms), *rng.choices(others, k=4)]).capitalize()
        pages.append(
            page_model(
                path=page_model._get_path(home.path, home.depth + 1, number + 1),
                depth=home.depth + 1,
                title=title,
                draft_title=title,
                slug=slug(number),
                url_path=f"{home.url_path}{slug(number)}/",
                search_description=" ".join(rng.choices(others, k=30)),
                content_type_id=home.content_type_id,
                locale_id=home.locale_id,
            )
        )
    page_model.objects.bulk_create(pages, batch_size=1000)
    page_model.objects.filter(pk=home.pk).update(numchild=PAGES)
    with connection.cursor() as cursor:
        cursor.execute("INSERT INTO home_homepage SELECT id FROM wagtailcore_page WHERE depth > %s", [home.depth])
