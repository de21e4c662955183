# What the configuration `internal-token` adds to the realm.

# The audit route reads these. Refreshes and introspections are left out: there would be one for each request.
eventsEnabled: true
eventsExpiration: 7776000 # 90 days
enabledEventTypes:
  - LOGIN
  - LOGIN_ERROR
  - CLIENT_LOGIN
  - CLIENT_LOGIN_ERROR
  - IDENTITY_PROVIDER_LOGIN_ERROR
  - UPDATE_CREDENTIAL
  - UPDATE_CREDENTIAL_ERROR
  - REMOVE_CREDENTIAL
  - REMOVE_CREDENTIAL_ERROR
  - UPDATE_PROFILE
adminEventsEnabled: true
attributes:
  adminEventsExpiration: "7776000"

userProfile:
  attributes:
    # A user of the identity service has one name, and need not have an e-mail address.
    - { name: email, required: null }
    - { name: lastName, required: null }
    # Only administrators may write these, or people could choose their own role in the account console.
    - { name: teapot_role, permissions: &administrators { view: [admin], edit: [admin] } }
    - { name: teapot_type, permissions: *administrators }
    - { name: teapot_state, permissions: *administrators }
    - { name: teapot_totp, permissions: *administrators }
    - { name: teapot_stamp, permissions: *administrators } # renewed by each save, for the ETag

clients:
  - clientId: teapot-gateway-internal
    description: The gateway that exchanges tokens for internal ones
    standardFlowEnabled: true
    clientAuthenticatorType: client-jwt
    redirectUris: ["${gateway:internal-token}/auth/callback"]
    webOrigins: ["+"]
    attributes:
      require.pushed.authorization.requests: "true"
      use.jwks.string: "true"
      jwks.string: ${jwks:teapot-gateway-internal.pem}
      post.logout.redirect.uris: ["${gateway:internal-token}/goodbye"]
      backchannel.logout.url: ${inner-gateway:internal-token}/auth/backchannel-logout
      backchannel.logout.session.required: "true"
    accessTokenAudience: teapot-api
    scopes: [tea_read, tea_write]
    protocolMappers:
      # The role at the time of issue, which the token exchange compares with today's.
      - &role
        name: teapot_role
        protocolMapper: oidc-usermodel-attribute-mapper
        config: { user.attribute: teapot_role, claim.name: teapot_role, access.token.claim: "true" }

  - clientId: teapot-page # its tokens can be exchanged when they are bound to a key
    protocolMappers: [*role]

  - clientId: teapot-identity
    description: The identity service
    serviceAccountsEnabled: true
    secret: ${secret:teapot-identity}

users:
  - serviceAccountClientId: teapot-identity
    clientRoles:
      realm-management:
        - manage-users
        - manage-clients # an APP user is a client with a service account
        - manage-realm # the password policy, and making an APP user in one step
        - view-events

  - { username: tea-admin, attributes: { teapot_role: [administrator] } }
  - { username: client-admin, attributes: { teapot_role: [manager] } }
  - { username: privileged, attributes: { teapot_role: [connoisseur] } }
  - { username: user, attributes: { teapot_role: [drinker] } }
  - { username: guest, attributes: { teapot_role: [guest] } }
