# The realm, in the words of Keycloak's admin API. The other YAML files in this folder are merged in.
# document.py explains the ${placeholders}.
realm: teapot
displayName: Teapot
enabled: true
accessTokenLifespan: 300
revokeRefreshToken: true # a refresh token is good for one use
refreshTokenMaxReuse: 0
bruteForceProtected: true
failureFactor: 10

roles:
  realm:
    - name: tea_user
      composites: { client: { teapot-gateway: [user] } }
    - name: tea_admin
      composites: { client: { teapot-gateway: [user, privileged_user, admin] } }
  client:
    teapot-gateway: [{ name: user }, { name: privileged_user }, { name: admin }]

# A scope limits what a client may do for its subject. A token with neither of these is limited by its roles alone, so
# give them with `scopes`: a client could leave out an optional one.
clientScopes:
  - { name: tea_read, description: Look at teas and milk }
  - { name: tea_write, description: "Brew, pour and change" }

# Every client starts from these: no grant is on until the client asks for it.
clientDefaults:
  standardFlowEnabled: false
  implicitFlowEnabled: false
  directAccessGrantsEnabled: false
  attributes:
    pkce.code.challenge.method: S256
    access.token.header.type.rfc9068: "true"

clients:
  - clientId: teapot-gateway
    description: The gateway as OpenID Connect client
    standardFlowEnabled: true
    clientAuthenticatorType: client-jwt
    redirectUris: ["${gateway:client}/auth/callback"]
    webOrigins: ["+"] # or Keycloak would keep the origin of the first start's port
    attributes:
      require.pushed.authorization.requests: "true"
      use.jwks.string: "true"
      jwks.string: ${jwks:teapot-gateway.pem}
      post.logout.redirect.uris: ["${gateway:client}/goodbye"]
      backchannel.logout.url: ${inner-gateway:client}/auth/backchannel-logout
      backchannel.logout.session.required: "true"
    accessTokenAudience: teapot-api
    scopes: [tea_read, tea_write]

  - clientId: teapot-page
    description: The SPA, and the services' OpenAPI pages
    publicClient: true
    standardFlowEnabled: true
    # Never a gateway that gives out cookies: a script on its page could get itself a token as this client.
    redirectUris:
      - ${each:page}/signed-in
      - ${each:page}/silent.html
      - ${each:service}/docs/oauth2-redirect
    webOrigins: ["+"] # the origins of the redirect URIs
    attributes:
      post.logout.redirect.uris: ["${each:page}/goodbye"]
    accessTokenAudience: teapot-api
    scopes: [tea_read, tea_write]

  - clientId: teapot-api
    description: The audience of access tokens; may introspect them
    secret: ${secret:teapot-api}

  - clientId: admin-cli # Keycloak adds it to every realm, with the password grant on
    enabled: false

# Keycloak stops a user without e-mail and both names at a profile form.
userDefaults:
  enabled: true
  emailVerified: true
  lastName: Demo
  credentials: [{ type: password, value: green-tea-42! }]

users:
  - { username: tea-admin, firstName: Tea Admin, email: tea-admin@teapot.example, realmRoles: [tea_admin] }
  - username: client-admin
    firstName: Client Admin
    email: client-admin@teapot.example
    clientRoles: { teapot-gateway: [admin] }
  - username: privileged
    firstName: Privileged
    email: privileged@teapot.example
    realmRoles: [tea_user]
    clientRoles: { teapot-gateway: [privileged_user] }
  - { username: user, firstName: User, email: user@teapot.example, realmRoles: [tea_user] }
  - { username: guest, firstName: Guest, email: guest@teapot.example }
