"""Tells everybody the replicas of the identity service, which exchanges external tokens for internal tokens."""

import json

from teapot_cli.launcher.stack import Stack


def extend(stack: Stack) -> None:
    instances = stack.instances_of("identity")
    for instance in instances:  # it is JSON already, in which a file's path may need escapes
        instance.settings["services"] = json.dumps(stack.fill(json.loads(instance.settings["services"])))
    if len(instances) > 1:
        replicas = [instance.url for instance in instances]
        stack.gateway.setdefault("token_exchange", {})["replicas"] = replicas
        for instance in stack.instances:
            instance.settings.setdefault("identity", {})["replicas"] = replicas
