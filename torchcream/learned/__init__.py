"""The learned baseline. Only `data` and `training` import Lightning."""
