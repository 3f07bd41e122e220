"""From the repository's root: gunicorn examples.django_app:wsgi, or uvicorn examples.django_app:asgi"""

import time
from pathlib import Path

from django.conf import settings
from django.core.asgi import get_asgi_application
from django.core.cache import caches
from django.core.wsgi import get_wsgi_application
from django.http import HttpRequest, JsonResponse
from django.urls import path

ROBINHOOD = {
    "BACKEND": "robinhood.integrations.django.RobinHoodCache",
    "LOCATION": Path(__file__).with_name("robinhood.toml"),
}
settings.configure(
    ALLOWED_HOSTS=["127.0.0.1", "localhost"],
    ROOT_URLCONF=__name__,
    MIDDLEWARE=["robinhood.integrations.django.RobinHoodMiddleware"],
    CACHES={
        "default": {**ROBINHOOD, "OPTIONS": {"backend": "catalog"}},
        "reviews": {**ROBINHOOD, "OPTIONS": {"backend": "reviews"}},
    },
)


def load_name(product_id: int) -> str:
    time.sleep(0.02)  # Stands in for a database query.
    return f"Product {product_id}"


def product(request: HttpRequest, product_id: int) -> JsonResponse:
    key = f"product:{product_id}"
    if request.method == "DELETE":
        return JsonResponse({"was_cached": caches["default"].delete(key)})
    name = caches["default"].get_or_set(key, lambda: load_name(product_id))
    stars = caches["reviews"].get_or_set(key, product_id % 5 + 1)
    return JsonResponse({"name": name, "stars": stars})


urlpatterns = [path("products/<int:product_id>", product)]
wsgi, asgi = get_wsgi_application(), get_asgi_application()
