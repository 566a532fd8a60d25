FROM busybox
RUN mkdir /api
CMD echo "$STAGE" >/api/stage; trap exit TERM; httpd -f -h /api & wait
