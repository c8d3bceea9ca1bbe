{# In canonical JSON, no string can hold either of the two patterns that mark off the body. #}
[ "$(printf %s "$json" | sha256)" = "$digest" ] || fail 'MISMATCH with the sha256 on the page.'
printf %s "$json" | awk '{ sub(/"body":".*","dataAccess":/, "\"dataAccess\":"); print }' | fields
script=$(printf %s "$json" | sed 's/.*{"body":"//; s/","dataAccess":.*//; s/\\"/"/g')
printf %b "$script" | cat -v | awk '{ printf "%4d | %s\n", NR, $0 }'
