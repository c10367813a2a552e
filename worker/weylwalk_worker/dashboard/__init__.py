"""The dashboard that the gateway serves: a static page, and the routes that it asks for data."""
