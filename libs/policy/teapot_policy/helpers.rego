# From here on, every generated module is the same.
#
# An outcome is true, false, "error", or, where attributes are unknown, what is left of the condition.

default allow := false

allow if decision == "Permit"

# The highest policy whose condition is not false decides.
default decision := "Undetermined"

decision := policies[id].effect if {
	[_, id, highest] := max({[policies[each].rank, each, result] | attached[each]; result := outcome[each]; result != false})
	highest == true
	not misspelt
}

# What a question about this address must supply: "nothing" if anyone is permitted, or else the categories and
# attributes that its policies read. Where a policy checks spellings, the name of every attribute matters.
needs := "nothing" if {
	{policies[id].permits_anyone | attached[id]} == {true}
	not misspelt
} else := "everything" if {
	policies[attached[_]].checks_spelling
} else := {name | attached[id]; name := policies[id].reads[_]}

# False only if the request is sure to be refused, whatever the dynamic attributes and `input.unknown` are by then.
default may_follow := false

may_follow if {
	open := array.concat(dynamic, object.get(input, "unknown", []))
	results := prospects with unknown as open
	blocking := {policies[each].rank | some each, result in results; blocks(policies[each].effect, result)}
	some id, result in results
	policies[id].effect == "Permit"
	not result in {false, "error"}
	every rank in blocking { rank < policies[id].rank }
}

prospects := {id: prospect(id) | attached[id]} if not misspelt

# If a typed condition reads only what is unknown, all of it is left, and there is no need to build it.
prospect(id) := "open" if {
	categories := policies[id].open_without
	categories != null
	every category in categories { category in unknown }
} else := remaining(id)

blocks("Deny", true)

blocks(_, "error")

# What an object must meet to be listed: true, false, or a condition on its attributes.
default filter := false

filter := all_of(array.concat([any_of(permits)], denials)) if {
	not misspelt
	results := {id: remaining(id) | attached[id]} with unknown as ["object"]
	every id, _ in results { policies[id].sentence }
	permits := [result | some id, result in results; policies[id].effect == "Permit"]
	denials := [none_of([result]) | some id, result in results; policies[id].effect == "Deny"]
}

# Several links in one call: `input` is a list of inputs.
may_follow_each := [answer | is_array(input); some question in input; answer := may_follow with input as question]

unknown := []

remaining(id) := remainder[id] if {
	policies[id].reads[_] in unknown
} else := outcome[id]

# An operand is {"value": v}, {"missing": true}, {"error": true}, or anything else if it is unknown.
attribute(category, name, type) := {"category": category, "name": name, "type": type} if {
	some each in unknown
	each in {category, concat(".", [category, name])}
} else := {"value": value} if {
	type != null
	value := as_type(object.get(input.attributes[category], split(name, "."), null), type)
} else := {"value": value} if {
	type == null
	value := input.attributes[category][name]
	value != null
} else := {"missing": true}

segment(at) := {"segment": at} if {
	"path" in unknown
} else := {"value": input.path[at]} if {
	at < count(input.path)
} else := {"missing": true}

type_of(value) := "string" if {
	is_string(value)
} else := "list" if {
	is_array(value)
} else := "boolean" if {
	is_boolean(value)
} else := "number" if {
	is_number(value)
	abs(value) <= 9007199254740992
} else := "other"

call(function, operands) := {"error": true} if {
	operands[_].error
} else := {"value": true} if {
	function == "missing"
	operands[0].missing
} else := {"missing": true} if {
	operands[_].missing
} else := result if {
	values := [operand.value | some operand in operands]
	count(values) == count(operands)
	result := apply(function, coerced(function, operands, values))
} else := {"function": function, "arguments": operands}

# A string literal beside a number or a boolean is read as one.
coerced(function, operands, values) := [object.get(operand, wanted, operand.value) | some operand in operands] if {
	count(operands[_]) > 1
	wanted := wanted_type(function, {type_of(value) | some value in values})
} else := values

wanted_type(function, types) := "number" if {
	true in {function == "add", "number" in types}
} else := "boolean" if "boolean" in types

apply(function, values) := {"value": value} if {
	value := applied(function, values, [type_of(each) | some each in values])
} else := {"error": true}

scalars := {"string", "number", "boolean"}

ordered := {"string", "number"}

applied(function, v, types) := membership(function, v[0], v[1]) if {
	types[0] in scalars
	types[1] == "list"
} else := comparison(function, v[0], v[1], types[0]) if {
	types == [types[0], types[0]]
} else := [v[0] < v[1], v[1] < v[2]] == [true, true] if {
	function == "between"
	types == [types[0], types[0], types[0]]
	types[0] in ordered
} else := {type_of(item) | some item in v[0]} - {kind} == set() if {
	kind := {"allStrings": "string", "allNumbers": "number"}[function]
	comparable(v[0])
} else := false if function == "missing"

comparable(list) if {
	is_array(list)
	{type_of(item) | some item in list; item != null} - scalars == set()
}

membership("in", item, items) := item in items

membership("notIn", item, items) := (item in items) == false

comparison(function, a, b, type) := {"equal": a == b, "unequal": a != b}[function] if {
	type in scalars
} else := {"less": a < b, "lessOrEqual": a <= b, "greater": a > b, "greaterOrEqual": a >= b}[function] if {
	type in ordered
} else := count([item | some item in a; type_of(item) in scalars; item in b]) > 0 if {
	[function, type] == ["overlaps", "list"]
} else := startswith(a, b) if {
	[function, type] == ["startsWith", "string"]
} else := a + b if [function, type] == ["add", "number"]

holds(operand) := operand.value if {
	is_boolean(operand.value)
} else := false if {
	operand.missing
} else := "error" if {
	operand.error
} else := operand

all_of(outcomes) := chain("AND", outcomes, false)

any_of(outcomes) := chain("OR", outcomes, true)

# From left to right, up to the first outcome that is decisive or an error.
chain(operation, outcomes, decisive) := result if {
	stop := min({at | some at, each in outcomes; each in {decisive, "error"}})
	result := stopped(operation, pending(array.slice(outcomes, 0, stop)), outcomes[stop])
} else := joined(operation, pending(outcomes)) if {
	pending(outcomes) != []
} else := decisive == false

stopped(operation, before, "error") := joined(operation, before) if before != []

stopped(_, [], "error") := "error"

stopped(_, _, last) := last if is_boolean(last)

none_of(outcomes) := odd_of(array.concat(outcomes, [true]))

odd_of(outcomes) := "error" if {
	"error" in outcomes
} else := odd(outcomes) if {
	pending(outcomes) == []
} else := {"operation": "NOT", "conditions": [joined("XOR", pending(outcomes))]} if {
	odd(outcomes)
} else := joined("XOR", pending(outcomes))

odd(outcomes) := count([each | some each in outcomes; each == true]) % 2 == 1

pending(outcomes) := [each | some each in outcomes; is_object(each)]

joined(operation, conditions) := conditions[0] if {
	count(conditions) == 1
} else := {"operation": operation, "conditions": conditions}
