"""From the repository's root: gunicorn --preload --workers 2 --threads 4 examples.flask_app:app"""

import time
from pathlib import Path

from flask import Flask

from robinhood import Cache
from robinhood.integrations.wsgi import RobinHoodMiddleware

cache = Cache.from_config(Path(__file__).with_name("robinhood.toml"))
catalog, reviews = cache.backend("catalog"), cache.backend("reviews")
app = Flask(__name__)
app.wsgi_app = RobinHoodMiddleware(app.wsgi_app, cache)  # type: ignore[method-assign]


def load_names(product_ids: list[int]) -> dict[int, str]:
    time.sleep(0.02)  # Stands in for a database query.
    return {product_id: f"Product {product_id}" for product_id in product_ids}


def load_stars(product_ids: list[int]) -> dict[int, int]:
    time.sleep(0.005)
    return {product_id: product_id % 5 + 1 for product_id in product_ids}


@app.get("/products/<int:product_id>")
def show(product_id: int) -> dict[str, object]:
    names, stars = cache.gather(catalog.query([product_id], load_names), reviews.query([product_id], load_stars))
    return {"name": names[product_id], "stars": stars[product_id]}


@app.delete("/products/<int:product_id>")
def forget(product_id: int) -> dict[str, bool]:
    return {"was_cached": catalog.delete(product_id)}


# Warm the cache at start-up. With --preload this runs before the fork, which is safe.
catalog.get_many(range(3), load_names)
