"""What torch runs on: devices, threads and processes."""
