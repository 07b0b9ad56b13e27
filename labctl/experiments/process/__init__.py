"""Process tomography of what lies between the preparation and the analyser."""
