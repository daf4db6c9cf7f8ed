"""What running needs, whatever the job: compiled kernels, threads, memory and optional packages."""
