"""The iterations. They see a flat `Problem`: no pytrees, and no derivatives in `params`."""
