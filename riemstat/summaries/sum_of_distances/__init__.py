"""What the Fréchet mean and median share: their logs, their starts and their safeguards."""
