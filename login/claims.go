package login

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"
)

// claims are an ID token or a UserInfo answer. In a map, unlike a struct, "Email"
// does not pass for "email".
type claims map[string]json.RawMessage

func (c claims) has(name string) bool { return c[name] != nil && string(c[name]) != "null" }

// text returns a claim that is a string, or else "".
func (c claims) text(name string) (text string) {
	_ = json.Unmarshal(c[name], &text) // any other type leaves it empty
	return text
}

// scalar returns a string, or the JSON text of a boolean or a number. All else is "".
func scalar(value json.RawMessage) (text string) {
	if len(value) == 0 || strings.ContainsAny(string(value[:1]), `"[{n`) {
		_ = json.Unmarshal(value, &text) // all but a string leave it empty
		return text
	}
	return string(value)
}

func (c claims) isTrue(name string) bool { return strings.EqualFold(scalar(c[name]), "true") }

// contains reports whether a claim is one of the values, or is a list with one of them.
func (c claims) contains(name string, values ...string) bool {
	var list []json.RawMessage
	if json.Unmarshal(c[name], &list) != nil {
		list = []json.RawMessage{c[name]}
	}
	return slices.ContainsFunc(list, func(item json.RawMessage) bool { return slices.Contains(values, scalar(item)) })
}

// find returns the claim of that name, or else what it leads to as a path with
// dots, or nil. At each level a name may have dots of its own, and the longest wins.
func (c claims) find(path string) json.RawMessage {
	if c.has(path) {
		return c[path]
	}
	for dot := strings.LastIndex(path, "."); dot > 0; dot = strings.LastIndex(path[:dot], ".") {
		var inner claims
		if json.Unmarshal(c[path[:dot]], &inner) == nil {
			return inner.find(path[dot+1:])
		}
	}
	return nil
}

// readNames reads a string, a list of strings, or the keys of an object. A key
// whose value is false or null is left out.
func readNames(value json.RawMessage) (names []string, ok bool) {
	var object claims
	if json.Unmarshal(value, &object) == nil {
		maps.DeleteFunc(object, func(key string, v json.RawMessage) bool { return !object.has(key) || scalar(v) == "false" })
		return slices.Sorted(maps.Keys(object)), true
	}
	names = make([]string, 1)
	ok = json.Unmarshal(value, &names[0]) == nil || json.Unmarshal(value, &names) == nil
	return names, ok
}

// omits reports whether the provider says that it left a claim out, as Entra ID
// does with over 200 groups.
func (c claims) omits(name string) bool {
	var elsewhere claims
	_ = json.Unmarshal(c["_claim_names"], &elsewhere) // mostly absent
	return elsewhere.has(name) || name == "groups" && !c.has(name) && c.isTrue("hasgroups")
}
