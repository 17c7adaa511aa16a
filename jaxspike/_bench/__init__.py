"""`jaxspike bench`: `check` tests the device, and `table` times `trials` and `workloads` on it."""
