#pragma once

#include <fmt/format.h>

#include <string>
#include <string_view>
#include <type_traits>

namespace lhrs {

// Markup comes only from the patterns, which are literals. Every value goes in as text.
class Html {
 public:
  template <size_t kSize, class... Values>
  void add(const char (&pattern)[kSize], const Values&... values) {
    markup_ += fmt::format(fmt::runtime(pattern), escaped(values)...);
  }

  std::string take() { return std::move(markup_); }

 private:
  template <class Value>
  static auto escaped(const Value& value) {
    if constexpr (std::is_arithmetic_v<Value>) {
      return value;
    } else {
      std::string text;
      for (const char letter : std::string_view(value)) {
        const bool special = std::string_view("&<>\"'").find(letter) != std::string_view::npos;
        text += special ? fmt::format("&#{};", int{letter}) : std::string(1, letter);
      }
      return text;
    }
  }

  std::string markup_;
};

}  // namespace lhrs
