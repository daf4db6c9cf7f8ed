"""Make machine code with numba and LLVM. Only a run that has to compile imports this."""
