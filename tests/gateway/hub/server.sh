#!/bin/sh
# An MCP server on standard input and output, with a banner and a child that outlives its input.
echo "Starting"
echo "a note for the log" >&2
sleep 600 >/dev/null 2>&1 &
child=$!
while read -r line; do
  id=$(echo "$line" | sed -n 's/^{"jsonrpc":"2.0","id":\([0-9]*\),.*/\1/p')
  case $line in
    *'"initialize"'*) hello=$line result='{"protocolVersion":"2025-06-18","capabilities":{"tools":{}},"serverInfo":{"name":"sh"}}' ;;
    *'"tools/list"'*) result='{"tools":[{"name":"pid"},{"name":"env"}]}' ;;
    *'"crash"'*) exit 3 ;;
    *'"flood"'*) head -c 17000000 /dev/zero ;;
    *'"hello"'*) result=$hello ;;
    *'"env"'*) result="{\"content\":[{\"text\":\"$OWN|$OTHER\"}]}" ;;
    *) result="{\"content\":[{\"text\":\"$child\"}]}" ;;
  esac
  [ -z "$id" ] || printf '{"jsonrpc":"2.0","id":%s,"result":%s}\n' "$id" "$result"
done
