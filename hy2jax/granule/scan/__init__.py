"""The pulses' time tags and antenna azimuths: which can be believed, and the spin rate."""
