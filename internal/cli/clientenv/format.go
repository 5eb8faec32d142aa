package clientenv

import (
	"crypto/rand"
	"fmt"
	"slices"
	"strings"
)

// Formats lists the syntaxes that Format writes.
var Formats = []string{"sh", "fish", "powershell", "dotenv", "github"}

// Format writes the variables so that whatever reads that syntax takes each value literally.
func Format(format string, vars []Var) (string, error) {
	if format == "github" {
		vars = withoutNodeOptions(vars)
	}
	var out strings.Builder
	for _, v := range vars {
		line, err := formatVar(format, v)
		if err != nil {
			return "", err
		}
		out.WriteString(line + "\n")
	}
	return out.String(), nil
}

// withoutNodeOptions is for Actions, which refuses NODE_OPTIONS in $GITHUB_ENV. Node 22.21 and later can do without.
func withoutNodeOptions(vars []Var) []Var {
	i := slices.IndexFunc(vars, func(v Var) bool { return v.Name == "NODE_OPTIONS" })
	if i < 0 {
		return vars
	}
	vars = slices.Clone(vars)
	if slices.Contains(vars, Var{hostsVar, ""}) { // they are being undone
		return slices.Delete(vars, i, i+1)
	}
	vars[i] = Var{envProxyVar, "1"}
	return slices.DeleteFunc(vars, func(v Var) bool { return v.Name == envProxyVar && v.Value != "1" })
}

var (
	fishEscapes = strings.NewReplacer(`\`, `\\`, `'`, `\'`)
	// PowerShell ends a string at typographic quotes too.
	powerShellEscapes = strings.NewReplacer("'", "''", "‘", "‘‘", "’", "’’", "‚", "‚‚", "‛", "‛‛")
)

const plainCharacters = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_@%+=:,./~-"

// unsetLines has the formats that can unset a variable. The others can only empty it.
var unsetLines = map[string]string{"sh": "unset %s;", "fish": "set -e -g %s; or true;", "powershell": "$env:%s = $null"}

func formatVar(format string, v Var) (string, error) {
	if line, ok := unsetLines[format]; ok && v.Value == "" {
		return fmt.Sprintf(line, v.Name), nil
	}
	// An empty name for the roots stops git, and makes some versions of requests verify nothing.
	if v.Value == "" && (v.Name == gitRootsVar || slices.Contains(rootsVars, v.Name)) {
		if v.Value = systemBundle(); v.Value == "" {
			return "", fmt.Errorf("format %s cannot unset %s, and an empty one is unsafe: use sh, fish or powershell",
				format, v.Name)
		}
	}
	switch format {
	case "sh":
		return "export " + v.Name + "='" + strings.ReplaceAll(v.Value, "'", `'\''`) + "';", nil
	case "fish":
		return "set -gx " + v.Name + " '" + fishEscapes.Replace(v.Value) + "';", nil
	case "powershell":
		return "$env:" + v.Name + " = '" + powerShellEscapes.Replace(v.Value) + "'", nil
	case "dotenv":
		if strings.Trim(v.Value, plainCharacters) == "" { // docker's --env-file would keep quotes
			return v.Name + "=" + v.Value, nil
		}
		if strings.ContainsAny(v.Value, "'\r\n") {
			return "", fmt.Errorf("%s holds a quote or a line break, on which readers of dotenv files disagree: "+
				"use --format sh or --json", v.Name)
		}
		return v.Name + "='" + v.Value + "'", nil
	case "github":
		if strings.ContainsAny(v.Value, "\r\n") {
			end := rand.Text()
			return v.Name + "<<" + end + "\n" + v.Value + "\n" + end, nil
		}
		return v.Name + "=" + v.Value, nil
	}
	return "", fmt.Errorf("format %q is not one of %s", format, strings.Join(Formats, ", "))
}
