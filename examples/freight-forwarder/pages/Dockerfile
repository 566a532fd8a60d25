FROM busybox
COPY stage /www/cgi-bin/
CMD ["true"]
