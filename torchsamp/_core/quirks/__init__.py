"""What torch's compiler, autograd, CUDA graphs and private names require of us."""
