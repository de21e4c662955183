"""The plan of a system: what a project and a configuration come to, wherever they run.

Nothing here reads a file, opens a port or makes a secret. Addresses and secrets stay placeholders, which the launcher,
the Compose file and the chart each fill in their own way:

    ${issuer} ${inner_issuer}  the realm, as browsers and as processes reach it
    ${url:gateway}             the gateway, as browsers reach it
    ${url:SERVICE} ${url:opa}  a service (its Envoy, if it has one) or OPA, as processes reach it
    ${secret:NAME}             the path of a generated secret
    ${port} ${python}          only in a project's own `command` and `env`
"""

from teapot_cli._plan.processes import Plan, PlannedService, plan, variables, why_not
from teapot_cli._plan.realm import Gateway, demo_additions, realm

__all__ = ["Gateway", "Plan", "PlannedService", "demo_additions", "plan", "realm", "variables", "why_not"]
