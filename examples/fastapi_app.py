"""From the repository's root: uvicorn examples.fastapi_app:app"""

import asyncio
from pathlib import Path

from fastapi import FastAPI

from robinhood import AsyncCache
from robinhood.integrations.asgi import RobinHoodMiddleware

cache = AsyncCache.from_config(Path(__file__).with_name("robinhood.toml"))
app = FastAPI()
app.add_middleware(RobinHoodMiddleware, cache=cache)


@cache.cached("catalog")
async def product_name(product_id: int) -> str:
    await asyncio.sleep(0.02)  # Stands in for a database query.
    return f"Product {product_id}"


@cache.cached("reviews")
async def product_stars(product_id: int) -> int:
    await asyncio.sleep(0.005)
    return product_id % 5 + 1


@app.get("/products/{product_id}")
async def show(product_id: int) -> dict[str, object]:
    name, stars = await asyncio.gather(product_name(product_id), product_stars(product_id))
    return {"name": name, "stars": stars}


@app.delete("/products/{product_id}")
async def forget(product_id: int) -> dict[str, bool]:
    return {"was_cached": await product_name.invalidate(product_id)}
