file(GLOB protos CONFIGURE_DEPENDS *.proto)
foreach(proto ${protos})
  get_filename_component(name ${proto} NAME_WE)
  list(APPEND generated ${CMAKE_CURRENT_BINARY_DIR}/${name}.pb.cc ${CMAKE_CURRENT_BINARY_DIR}/${name}.pb.h)
endforeach()
add_custom_command(
  OUTPUT ${generated}
  COMMAND protobuf::protoc -I${PROJECT_SOURCE_DIR} --cpp_out=${PROJECT_BINARY_DIR} ${protos}
  DEPENDS ${protos}
  VERBATIM)

add_library(lhrs_proto STATIC ${generated})
set_target_properties(lhrs_proto PROPERTIES UNITY_BUILD OFF)
target_include_directories(lhrs_proto PUBLIC ${PROJECT_SOURCE_DIR})
target_include_directories(lhrs_proto SYSTEM PUBLIC ${PROJECT_BINARY_DIR})
target_link_libraries(lhrs_proto PUBLIC protobuf::libprotobuf-lite)
