# The arguments are the file and the function. Stdin holds the file's text.
require "json"

lambda do |file, name|
  $stdout.sync = true
  ARGV.clear
  $LOAD_PATH.unshift(File.dirname(file), *ENV.fetch("PLAYBOOK_SYS_PATH", "").split(":"))

  # A Hash whose keys read as text and as symbols.
  indifferent = lambda do |value|
    next value.map(&indifferent) if value.is_a?(Array)
    next value unless value.is_a?(Hash)

    hash = Hash.new { |own, key| own[key.to_s] if key.is_a?(Symbol) }
    hash.merge!(value.transform_values(&indifferent))
  end
  as_data = lambda do |value|
    case value
    when Hash then value.transform_values(&as_data)
    when Array then value.map(&as_data)
    when Float then value.finite? ? value : value.to_s
    else value
    end
  end

  json = File.read(ENV.fetch("PLAYBOOK_CONTEXT"), encoding: "UTF-8")
  ctx = indifferent.call(JSON.parse(json, max_nesting: false))
  begin
    text = $stdin.binmode.read.force_encoding("UTF-8")
    RubyVM::InstructionSequence.compile(text, file, file).eval
    action = TOPLEVEL_BINDING.receiver.method(name)
    result = action.arity.zero? ? action.call : action.call(ctx)
  rescue StandardError, ScriptError => error
    error.set_backtrace(error.backtrace.reject { |frame| frame.start_with?("-e:") })
    abort(error.full_message(highlight: false, order: :top))
  end
  begin
    File.write(ENV.fetch("PLAYBOOK_OUTPUT"), JSON.generate(as_data.call(result), max_nesting: 128))
  rescue JSON::JSONError, SystemStackError => error
    warn("The result of #{name} is not data, and is dropped: #{error.message}")
  end
end.call(*ARGV)
