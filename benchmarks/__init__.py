"""What measures nettimer. Run a script from the checkout: `python -m benchmarks.FOLDER.NAME`."""
