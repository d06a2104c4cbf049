"""The `Meta` service under the names that PyPI `tchannel` gives it, to replace the health check."""

from typing import Any

from .thrift import Service, meta

__all__ = ["HealthStatus", "Meta"]

_module = meta()
Meta: Service = _module.Meta
HealthStatus: type[Any] = _module.HealthStatus
