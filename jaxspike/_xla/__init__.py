"""What XLA needs to run the engine well. There is no neuroscience here."""
