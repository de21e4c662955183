# What the configuration `token-exchange` adds to the realm. Each service is a client, whose id is its audience.
# Keycloak lets a client exchange only for the audiences that its mappers give, so these say who may call whom.
exchangingClientDefaults:
  scopes: [tea_read, tea_write]
  protocolMappers:
    # An exchange takes every client but the audience out of `resource_access`.
    - name: kitchen_roles
      protocolMapper: oidc-usermodel-client-role-mapper
      config:
        usermodel.clientRoleMapping.clientId: teapot-gateway
        claim.name: kitchen_roles
        multivalued: "true"
        access.token.claim: "true"

clients:
  - clientId: teapot-gateway-exchange
    description: The gateway that exchanges tokens at Keycloak
    standardFlowEnabled: true
    clientAuthenticatorType: client-jwt
    redirectUris: ["${gateway:token-exchange}/auth/callback"]
    webOrigins: ["+"]
    attributes:
      standard.token.exchange.enabled: "true"
      require.pushed.authorization.requests: "true"
      use.jwks.string: "true"
      jwks.string: ${jwks:teapot-gateway-exchange.pem}
      post.logout.redirect.uris: ["${gateway:token-exchange}/goodbye"]
      backchannel.logout.url: ${inner-gateway:token-exchange}/auth/backchannel-logout
      backchannel.logout.session.required: "true"
    accessTokenAudience: teapot-api
    protocolMappers:
      - name: tea
        protocolMapper: oidc-audience-mapper
        config: { included.client.audience: teapot-tea, access.token.claim: "true" }
      - &milk
        name: milk
        protocolMapper: oidc-audience-mapper
        config: { included.client.audience: teapot-milk, access.token.claim: "true" }

  - clientId: teapot-tea
    description: The tea service, which calls milk for the user
    secret: ${secret:teapot-tea}
    attributes:
      standard.token.exchange.enabled: "true"
    protocolMappers: [*milk]

  - clientId: teapot-milk
    description: The milk service, which calls nobody
