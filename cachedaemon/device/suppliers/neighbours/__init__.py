"""The other devices of the site: finding them, trusting them, asking them and serving them."""
