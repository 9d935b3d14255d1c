"""What every role needs from the machine that it runs on."""
