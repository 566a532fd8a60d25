FROM busybox
CMD trap exit TERM; httpd -f -h /www & wait
