"""A Django project that keeps sessions, two rate limits and django-cachalot's results in its default cache."""

import json
import os

import django
from django.conf import settings

settings.configure(
    SECRET_KEY="test",
    ALLOWED_HOSTS=["*"],
    ROOT_URLCONF=__name__,
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "cachalot"],
    MIDDLEWARE=["django.contrib.sessions.middleware.SessionMiddleware"],
    SESSION_ENGINE="django.contrib.sessions.backends.cache",
    REST_FRAMEWORK={"DEFAULT_THROTTLE_RATES": {"anon": "10/day"}, "DEFAULT_AUTHENTICATION_CLASSES": []},
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": os.environ["DATABASE"]}},
    CACHES={"default": json.loads(os.environ["CACHE"])},
)
django.setup()

from django.contrib.auth.models import Group  # noqa: E402
from django.core.wsgi import get_wsgi_application  # noqa: E402
from django.db import connection  # noqa: E402
from django.http import JsonResponse  # noqa: E402
from django.test.utils import CaptureQueriesContext  # noqa: E402
from django.urls import path  # noqa: E402
from django_ratelimit.decorators import ratelimit  # noqa: E402
from rest_framework.decorators import api_view, throttle_classes  # noqa: E402
from rest_framework.throttling import AnonRateThrottle  # noqa: E402


@api_view()
@throttle_classes([AnonRateThrottle])
def throttled(request):
    return JsonResponse(1, safe=False)


@ratelimit(key="ip", rate="10/10000d")
def limited(request):
    return JsonResponse(1, safe=False)


def session(request, action):
    if action == "login":
        request.session["user"] = 1
    elif action == "logout":
        request.session.flush()
    return JsonResponse(request.session.get("user", 0), safe=False)


def query(request):
    with CaptureQueriesContext(connection) as queries:
        list(Group.objects.all())
    return JsonResponse(len(queries), safe=False)


urlpatterns = [
    path("throttled", throttled),
    path("limited", limited),
    path("session/<action>", session),
    path("query", query),
]
application = get_wsgi_application()
