"""What a flow is given, and what it must provide."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray

from ..._distributions.mixture import FactoredMixture
from ..._distributions.subspace import Subspace
from ..._measurements.measurement import Measurement
from ..._solvers.fictitious import Integrator, Plan


class Transport(NamedTuple):
    """The task of a flow: carry `subspace.z` from `prior` to `posterior`, in those coordinates."""

    subspace: Subspace
    prior: FactoredMixture
    posterior: FactoredMixture
    measurement: Measurement
    refit: Callable[[Array, FactoredMixture], FactoredMixture]


class Flow(eqx.Module):
    """A velocity field in fictitious time, with the solver that integrates it."""

    _integrator: Integrator

    @abc.abstractmethod
    def plan(self, task: Transport, key: PRNGKeyArray) -> tuple[Plan, Any]:
        """The field and step size at each fictitious time, and the plan's first memory."""
