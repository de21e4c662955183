# A request that spells a path or an attribute's name so that a Deny would miss it is Undetermined.

default misspelt := false

misspelt_path if {
	some at, text in input.path
	true in {regex.match(`[/\\;\x00-\x1f]|^\.\.?$`, text), [text, at < count(input.path) - 1] == ["", true]}
}

misspelt_path if {
	bare := [text | some text in input.path; text != ""]
	some path in {bare, [lower(text) | some text in bare]}
	some spelling in {path, array.concat(path, [""])}
	others := bans with input.path as spelling
	count(others - bans) > 0
}

bans := {id | attached[id]; policies[id].effect == "Deny"}

given_names contains concat(".", [object.get({"object": "resource"}, group, group), folded(name)]) if {
	some category, entity in input.attributes
	group := folded(category)
	walk(entity, [path, value])
	count(path) in {1, 2, 3, 4}
	value != null
	every key in path { is_string(key) }
	name := concat(".", path)
}

folded(text) := lower(regex.replace(text, `[ \t\r\n_-]`, ""))

# Times are read as milliseconds: since 1970, or since midnight.

as_type(value, type) := value if {
	type_of(value) == type
} else := value if {
	is_array(value)
	kind := {"list of strings": "string", "list of numbers": "number"}[type]
	every item in value { type_of(item) == kind }
} else := true if {
	type == "any"
	value != null
} else := from_text(value, type) if {
	is_string(value)
	regex.match(time_patterns[type], value)
} else := value["$datetime"] if {
	type == "time"
	is_object(value)
} else := floor(value) if {
	type == "time"
	type_of(value) == "number"
	value >= 100000000000
}

# By arithmetic, because OPA's own times end in 2262 and need seconds.
from_text(text, "time") := (days * 86400000) + since_midnight(substring(text, 11, -1)) if {
	month := digits(substring(text, 5, 2))
	year := digits(substring(text, 0, 4)) - count([1 | month <= 2])
	leap_days := (floor(year / 4) - floor(year / 100)) + floor(year / 400)
	day_of_year := floor(((153 * ((month + 9) % 12)) + 2) / 5) + digits(substring(text, 8, 2))
	days := (((365 * year) + leap_days) + day_of_year) - 719469
}

from_text(text, type) := within_day(since_midnight(text)) if type != "time"

since_midnight(text) := ((minutes * 60000) + (digits(second) * 1000)) + digits(substring(concat("", [part, "000"]), 0, 3)) if {
	pattern := `^(\d+):(\d\d):?(\d\d)?\.?(\d*)Z?([+-]?)(\d\d)?:?(\d\d)?$`
	[[_, hour, minute, second, part, sign, zone_hour, zone_minute]] := regex.find_all_string_submatch_n(pattern, text, 1)
	offset := object.get({"-": -1}, sign, 1) * ((digits(zone_hour) * 60) + digits(zone_minute))
	minutes := ((digits(hour) * 60) + digits(minute)) - offset
}

digits(text) := to_number(regex.replace(concat("", ["0", text]), `^0+(\d)`, "$1"))

within_day(milliseconds) := ((milliseconds % 86400000) + 86400000) % 86400000

time_of_day(operand, zone, offset) := {"value": in_zone(floor(operand.value), zone, offset)} if {
	type_of(operand.value) == "number"
} else := {"value": in_zone(as_type(operand.value, "time"), zone, offset)} if {
	"value" in object.keys(operand)
} else := {"error": true} if {
	"value" in object.keys(operand)
} else := call("asTimeOfDay", [operand, {"value": zone}])

in_zone(moment, zone, offset) := within_day(moment + offset) if {
	is_number(offset)
} else := (((((hour * 60) + minute) * 60) + second) * 1000) + (within_day(moment) % 1000) if {
	[hour, minute, second] := time.clock([with_zone_rules(moment) * 1000000, zone])
}

with_zone_rules(moment) := moment if {
	moment >= 0
	moment < 9223200000000
} else := within_day(moment)

# Without declared types, numbers and times arrive as text. As text, "9" is more than "18", and "1" is not 1.

untyped_call(function, operands, literal) := result if {
	function in {"less", "lessOrEqual", "greater", "greaterOrEqual", "between"}
	every operand in operands { is_string(operand.value) }
	result := by_size(function, [quantity(operand.value) | some operand in operands], literal)
} else := {"error": true} if {
	function in {"in", "notIn", "overlaps"}
	every operand in operands { "value" in object.keys(operand) }
	some at, each in operands
	not literal[at]
	is_array(each.value)
	not comparable(each.value)
} else := {"error": true} if {
	function in {"in", "notIn", "overlaps"}
	[left, right] := [items(function, operands[0].value), operands[1].value]
	is_array(right)
	not shared(left, right)
	true in {true | some pair in [[left, right], [right, left]]; shared([unquoted(text) | some text in pair[0]], pair[1])}
} else := {"error": true} if {
	function in {"equal", "unequal"}
	operands[_].value in {"True", "TRUE", "False", "FALSE"}
	every operand in operands { "value" in object.keys(operand) }
} else := call(function, operands)

by_size(function, found, literal) := call(function, [{"value": each[1]} | some each in found]) if {
	every each in found { each[0] == found[0][0] }
	found[0][0] != "text"
} else := {"error": true} if {
	written := [each | some at, each in found; literal[at] == (true in literal)]
	every each in written { each[0] != "text" }
}

quantity(text) := ["number", number_in(text)] if {
	is_number(number_in(text))
} else := found[0] if {
	found := [[type, from_text(text, type)] | some type, pattern in time_patterns; regex.match(pattern, text)]
} else := ["text", 0]

number_in(text) := number if {
	regex.match(`^-?[0-9]{1,16}(\.[0-9]{1,20})?$`, text)
	number := to_number(regex.replace(text, `^(-?)0+(\d)`, "${1}${2}"))
	type_of(number) == "number"
}

unquoted(text) := text == "true" if {
	text in {"true", "false"}
} else := number_in(text) if is_string(text)

items("overlaps", value) := value if is_array(value)

items(function, value) := [value] if function != "overlaps"

shared(left, right) if {
	some item in left
	type_of(item) in scalars
	item in right
}
