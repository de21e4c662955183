from teapot_milk.app import create
from teapot_milk.settings import Settings
from teapot_service.application import run

run("milk", Settings, create)
