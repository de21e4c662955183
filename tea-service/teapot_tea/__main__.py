from teapot_service.application import run
from teapot_tea.app import create
from teapot_tea.settings import Settings

run("tea", Settings, create)
