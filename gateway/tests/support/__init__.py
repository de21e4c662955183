"""What the gateway's tests put around it: processes, upstreams, and a relay to Keycloak that can make faults."""
