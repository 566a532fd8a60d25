from playbook_sdk import Error, Mapping, action


@action
def greet(context: Mapping) -> Mapping:
    who = context["who"]
    if not who:
        raise Error("there is nobody to greet")
    print(f"Hello, {who}!")
    return {"greeted": who}
