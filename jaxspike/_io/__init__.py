"""Files: spike recordings in, models and results out."""
