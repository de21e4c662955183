apiVersion: v2
name: teapot
description: Teapot's gateway in front of your services, or the whole demo in one of its configurations
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.30.0-0" # for the sleep action of preStop
