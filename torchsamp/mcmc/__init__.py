"""Markov chain Monte Carlo on many chains at once, and finite Markov chains."""

from torchsamp.mcmc._gibbs import Gibbs
from torchsamp.mcmc._hamiltonian import HMC, MALA
from torchsamp.mcmc._kernel import Kernel, State, Transition
from torchsamp.mcmc._markov_chain import MarkovChain
from torchsamp.mcmc._metropolis_hastings import MetropolisHastings
from torchsamp.mcmc._random_walk import RandomWalk
from torchsamp.mcmc._result import Result
from torchsamp.mcmc._runner import sample
from torchsamp.mcmc._smc import SMCResult, smc
from torchsamp.mcmc._summary import Summary
from torchsamp.mcmc._tuned import TunedState

__all__ = [
    "HMC",
    "MALA",
    "Gibbs",
    "Kernel",
    "MarkovChain",
    "MetropolisHastings",
    "RandomWalk",
    "Result",
    "SMCResult",
    "State",
    "Summary",
    "Transition",
    "TunedState",
    "sample",
    "smc",
]
