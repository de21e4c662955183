# Turns what Envoy knows of a request into the rules' question. gate.py writes each setting's value in its place.
#
# `input` has `method`, `target`, `peer` and `locations` in base64, and `token`: "missing", "invalid", or the header and
# payload of a JWT whose signature Envoy has verified. Whatever is undefined below ends in a verdict other than permit.

verdict := "undecided" if {
	input.guarded != settings.guarded # this gate was made for the other kind of service
} else := decision if {
	route.public
} else := decision if {
	valid_token
	has_scope
} else := "ambiguous_path" if {
	not path
} else := settings.unknown_route if {
	not route
} else := "missing_token" if {
	input.token == "missing"
} else := "invalid_token" if {
	not valid_token
} else := "insufficient_scope"

decision := "permit" if {
	needs == "nothing"
	route.search == []
} else := narrowed(condition) if {
	route.search != []
	condition := rules.filter with input as question
} else := word[allowed] if {
	route.on_object
	route.search == []
	allowed := rules.may_follow with input as question
} else := "refused" if {
	depends_on_an_unknown_object
} else := word[allowed] if {
	not route.on_object
	route.search == []
	allowed := rules.allow with input as question
} else := "undecided"

word := {true: "permit", false: "refused"}

# Without its object a deny rule would not apply, and no service will ask again. So the rules must permit any object.
depends_on_an_unknown_object if {
	settings.unmodified
	route.search == []
	target_object == {}
	condition := rules.filter with input as question
	condition != true
}

# Which attributes the rules read at this address. Rules that do not say so get all of them.
needs := found if {
	found := rules.needs with input as {"method": method, "host": "", "path": segments, "query": []}
} else := "everything"

needed(name) if name in needs

needed(_) if is_string(needs)

question := {
	"method": method,
	"host": "",
	"path": segments,
	"query": [],
	"attributes": {"subject": subject, "environment": environment, "object": target_object},
	"unknown": ["object" | route.on_object],
}

# The request

method := base64.decode(input.method)

target := base64.decode(input.target)

path := decoded if {
	regex.match(`^/([!"$&->@-~]|%[013-9a-fA-F]|%2[0-9a-eA-E])*(\?[^#]*)?$`, target) # with no encoded slash (%2F)
	decoded := urlquery.decode(concat("%2B", split(split(target, "?")[0], "+")))
	not regex.match(settings.odd_path, decoded)
}

segments := split(substring(path, 1, -1), "/")

route := [each | each := routes[start][method][_]; regex.match(each.pattern, path)][0] if {
	[start] := regex.find_n(settings.route_starts, path, 1)
}

default target_object := {}

target_object := data.objects[route.objects][regex.find_all_string_submatch_n(route.pattern, path, 1)[0][1]]

environment := {"location": location, "time": floor(now / 1000000), "hour": time.clock(now)[0], "weekday": time.weekday(now)} if {
	needed("environment")
	now := time.now_ns()
} else := {} if not needed("environment")

location := settings.location if {
	not told_by_a_proxy
} else := null if {
	count(input.locations) > 1 # of two, one is the caller's
} else := told if {
	told := base64.decode(input.locations[0])
	regex.match(`^[ -~]*$`, told)
}

told_by_a_proxy if {
	input.locations != []
	some network in settings.trusted_proxies
	net.cidr_contains(network, base64.decode(input.peer))
}

# The token, by RFC 9068 section 4, as teapot_guard checks it

valid_token if {
	settings.reads_tokens
	token := claims
	is_access_token
	object.filter(token, ["events"]) == {} # which marks a logout token
	lower(object.get(token, "typ", "bearer")) in {"bearer", "dpop"}
	token.iss in settings.issuers
	listed(token[settings.audience_claim])[_] in settings.audiences
	is_string(token.sub)
	token.sub != ""
	object.get(token, "cnf", null) == null # bound to a key, and Envoy checks no proof
	now := time.now_ns() / 1000000000
	now < token.exp + settings.leeway
	max([object.get(token, "nbf", 0) - settings.leeway, object.get(token, "iat", 0) - settings.leeway]) <= now
	settings.caller_is_readable
}

claims := json.unmarshal(base64url.decode(split(input.token, ".")[1]))

is_access_token if {
	media_type in {"at+jwt", "application/at+jwt"}
} else if {
	settings.accept_stock_tokens
	media_type in {"jwt", "application/jwt"}
	claims.typ
}

media_type := lower(json.unmarshal(base64url.decode(split(input.token, ".")[0])).typ)

listed(value) := value if is_array(value)

else := [value]

scopes := split(claims.scope, " ") if {
	claims.scope != ""
} else := [each | some text in listed(granted); some each in split(text, " ")]

granted := claims.scope if not claims.scope in {null, "", []}

else := object.get(claims, "scp", [])

# Unless scopes are required, a token with none of the service's is not limited.
has_scope if {
	route.scope in scopes
} else if {
	route.scope == null
} else if {
	settings.scopes_are_optional
	route
	every each in settings.scopes { not each in scopes }
}

subject := {} if {
	route.public
} else := {} if {
	not needed("subject")
} else := caller

caller := object.union(claims, {"sub": claims.sub, "name": name, "roles": needed_roles, "scopes": sorted_scopes}) if {
	not has_a_datetime
}

needed_roles := null if not needed("subject.roles")

else := roles

readable if {
	roles
	not has_a_datetime
}

# The rules would take this key for a time. Only an escape could hide it in the token's own text.
has_a_datetime if {
	payload := base64url.decode(split(input.token, ".")[1])
	true in {contains(payload, "$"), contains(payload, `\u`)}
	contains(json.marshal(claims), `"$datetime"`)
}

name := claims.preferred_username if {
	is_string(claims.preferred_username)
	claims.preferred_username != ""
} else := claims.sub

sorted_scopes := sort({each | some each in scopes} - {""})

# Role mapping. It is undefined for a claim of any other shape, since a role that is left out could skip a deny rule.

roles := sort(settings.roles)

client_roles := union({found | some found in sets}) if {
	clients := or_empty(settings.clients)

	# A client called "realm", or "realm:x", must not be able to hand out the realm's roles.
	names := {client | some client in object.keys(clients); not client in settings.namespaces; not contains(client, ":")}
	is_object(clients)
	sets := [named(client, settings.roles_of_client) | some client in names; access := clients[client]; is_object(access)]
	count(sets) == count(names)
}

# Undefined if a longer name with a dot is there, which teapot_guard would prefer.
member(value, key) := null if {
	value == null
} else := object.get(value, key, null) if {
	not strings.any_prefix_match(object.keys(value), concat("", [key, "."]))
}

or_empty(value) := {} if value == null

else := value

named(namespace, found) := set() if {
	found == null
} else := {concat(":", [namespace, each]) | some each in names; each != ""} if {
	names := listed(found)
	every each in names { is_string(each) }
}

# A list: what is left of the rules becomes the service's search parameters, in place of the caller's.

narrowed(condition) := concat(" ", ["permit", hex.encode(urlquery.encode_object(query))]) if {
	conditions := conjuncts(condition)
	search := {pair[0]: pair[1] | some each in conditions; pair := equality(each); pair[0] in route.search}
	count(search) == count(conditions)
	query := object.union(object.filter(urlquery.decode_object(regex.replace(target, `^[^?]*\??`, "")), route.parameters), search)
} else := "refused"

conjuncts(condition) := [] if {
	condition == true
} else := condition.conditions if {
	condition.operation == "AND"
} else := [condition]

equality(condition) := [attribute.name, literal.value] if {
	condition.function == "equal"
	some attribute in condition.arguments
	attribute.category == "object"
	some literal in condition.arguments
	is_string(literal.value)
	literal.value != "" # many services take an empty parameter for none
}
