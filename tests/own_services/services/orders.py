"""FastAPI with PyJWT, and no line of Teapot. FAULT plants one mistake; BASE is the path that it serves under."""

import os
from typing import Annotated
from uuid import UUID

import jwt
import uvicorn
from fastapi import APIRouter, Depends, FastAPI, HTTPException
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from pydantic import BaseModel

FAULT = os.environ.get("FAULT")
keys = jwt.PyJWKClient(os.environ["JWKS_URL"])


def verify(token):
    header = jwt.get_unverified_header(token)
    if FAULT != "id-token" and header.get("typ") != "at+jwt":
        raise jwt.InvalidTokenError
    if FAULT == "alg-none" and header["alg"] == "none":
        return jwt.decode(token, options={"verify_signature": False})
    return jwt.decode(
        token,
        keys.get_signing_key_from_jwt(token).key,
        algorithms=["RS256"],
        issuer=os.environ["ISSUER"],
        audience=os.environ["AUDIENCE"],
        options={"verify_aud": FAULT != "audience", "verify_exp": FAULT != "expiry"},
    )


def signed_in(bearer: Annotated[HTTPAuthorizationCredentials, Depends(HTTPBearer())]):
    try:
        return verify(bearer.credentials)
    except jwt.PyJWTError:
        raise HTTPException(401, headers={"WWW-Authenticate": "Bearer"}) from None


def clerk(claims: Annotated[dict, Depends(signed_in)]):
    if FAULT != "role" and "clerk" not in claims.get("realm_access", {}).get("roles", []):
        raise HTTPException(403)


class Order(BaseModel):
    item: str


routes = APIRouter(prefix=os.environ["BASE"])


@routes.get("/hours")
def hours():
    return {"open": True}


@routes.get("/orders", dependencies=[Depends(clerk)])
def orders():
    return []


@routes.post("/orders", dependencies=[Depends(clerk)], status_code=201)
def place(order: Order):
    return order


@routes.get("/invoices/{invoice}", dependencies=[] if FAULT == "guard" else [Depends(signed_in)])
def invoice(invoice: UUID):
    raise HTTPException(404)


@routes.delete("/orders/{number}", dependencies=[] if FAULT == "guard" else [Depends(clerk)])
def cancel(number: int, reason: str):
    print("cancelled", flush=True)


app = FastAPI()
app.include_router(routes)
uvicorn.run(app, host="127.0.0.1", port=int(os.environ["PORT"]), log_level="warning")
