"""Pictures. Figures are built without pyplot, so no global state or display is touched."""
