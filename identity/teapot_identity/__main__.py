from teapot_identity.app import create
from teapot_identity.settings import Settings
from teapot_service.application import run

run("identity", Settings, create)
