"""redis-py: commands and pipelines, blocking and on asyncio."""

from typing import Any

import redis
import redis.asyncio
import redis.asyncio.cluster
import redis.cluster

from robinhood._discovery.methods import time_method
from robinhood._discovery.names import backend_name, server_name


def install() -> bool:
    done = True
    for package in (redis, redis.asyncio):
        done &= time_method(package.client.Redis, "execute_command", _name)
        done &= time_method(package.client.Pipeline, "execute", _name)
        done &= time_method(package.cluster.RedisCluster, "execute_command", _cluster)
        done &= time_method(package.cluster.ClusterPipeline, "execute", _cluster)
    return done


def _name(client: Any, *_: object) -> str:
    pool = client.connection_pool
    if service := getattr(pool, "service_name", None):
        return backend_name("redis", service)
    place = pool.connection_kwargs
    if path := place.get("path"):
        return backend_name("redis", str(path).rpartition("/")[2])
    return server_name("redis", place.get("host", "localhost"), int(place.get("port", 6379)), (6379,))


def _cluster(*_: object) -> str:
    return backend_name("redis", "cluster")
