"""What one packet tells: the kernels that turn data, ACKs and echoes into samples."""
