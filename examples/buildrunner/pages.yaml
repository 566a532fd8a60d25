index: Field notes
about: Build {{ BUILDRUNNER_BUILD_NUMBER }}
