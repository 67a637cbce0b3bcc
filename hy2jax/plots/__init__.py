"""Pictures and the fit report. Figures are built without pyplot, so no global state or display is touched."""
