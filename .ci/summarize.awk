# Only `go test -v` tells of skips. This cuts its output back to what plain `go test` prints, then lists the skips.
# It exits with go test's status, which .ci/test writes into the stream since sh has no pipefail.

function show(    i) {
	for (i = 1; i <= lines; i++)
		if (!(author[i] in unfailed))
			print line[i]
	lines = 0
}

/^=== (RUN|PAUSE|CONT|NAME) / { test = $3; next }
/^ *--- PASS: / { unfailed[$3]; next }
/^ *--- SKIP: / && reason[$3] == "it is slow" { unfailed[$3]; slow++; next }
/^ *--- SKIP: / { unfailed[$3]; skip[++skips] = $3 ": " reason[$3]; next }
/^go test exited with / { status = $NF; show(); next }
/^go test finished$/ { finished = 1; next }

# The line that ends a package.
/^(ok  |FAIL|\?   )\t/ {
	if ($1 == "FAIL")
		show()
	print
	fflush()
	for (; placed < skips; placed++)
		home[placed + 1] = $2
	lines = 0
	split("", unfailed)
	split("", reason)
	next
}

{
	line[++lines] = $0
	author[lines] = /^(    [^ ]|        )/ ? test : ""
	if (sub(/^    [^ ]+\.go:[0-9]+: /, ""))
		reason[test] = $0
}

END {
	show()
	if (slow)
		print "\n" slow " slow tests, and those of real clients, are left to `make test-all`."
	if (skips || !slow)
		print skips ? "\nSkipped:" : "\nNo test was skipped."
	for (i = 1; i <= skips; i++) {
		sub(/.*\/ratelord\//, "", home[i])
		print "  " home[i], skip[i]
	}
	exit status ? status : (!finished || (skips && ENVIRON["RATELORD_TEST_NO_SKIP"] == "1"))
}
