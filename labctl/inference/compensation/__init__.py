"""Learn what a compensator's plates do, and find the angles at which they give a target."""
