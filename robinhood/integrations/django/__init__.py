"""A cache backend and middleware for Django. As an installed app, it also has `manage.py check` look at the caches."""

from django.core import checks as _django_checks

from robinhood.integrations.django import _checks, _transactions
from robinhood.integrations.django._backend import RobinHoodCache, get_cache
from robinhood.integrations.django._middleware import RobinHoodMiddleware

__all__ = ["RobinHoodCache", "RobinHoodMiddleware", "get_cache"]

_django_checks.register(_checks.check_caches, _django_checks.Tags.caches)
_transactions.watch_transactions()
