"""The learned methods. Only `data` and `training` import Lightning."""
