"""The Locust scenarios. Importing Locust patches the whole process for gevent: run these modules, never import them."""
