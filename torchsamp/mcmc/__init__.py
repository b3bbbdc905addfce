"""Markov chain Monte Carlo on many chains at once, and finite Markov chains."""

from torchsamp.mcmc._finite._chain import MarkovChain
from torchsamp.mcmc._kernel import Kernel, State, Transition
from torchsamp.mcmc._kernels._gibbs import Gibbs
from torchsamp.mcmc._kernels._hamiltonian import HMC, MALA
from torchsamp.mcmc._kernels._metropolis_hastings import MetropolisHastings
from torchsamp.mcmc._kernels._random_walk import RandomWalk
from torchsamp.mcmc._kernels._tuned import TunedState
from torchsamp.mcmc._result import Result
from torchsamp.mcmc._runner import sample
from torchsamp.mcmc._smc._tempering import SMCResult, smc
from torchsamp.mcmc._summary import Summary
from torchsamp.mcmc._targets._ordered import ordered, positive_ordered
from torchsamp.mcmc._targets._pyro import PyroTarget, from_pyro

__all__ = [
    "HMC",
    "MALA",
    "Gibbs",
    "Kernel",
    "MarkovChain",
    "MetropolisHastings",
    "PyroTarget",
    "RandomWalk",
    "Result",
    "SMCResult",
    "State",
    "Summary",
    "Transition",
    "TunedState",
    "from_pyro",
    "ordered",
    "positive_ordered",
    "sample",
    "smc",
]
