include(GNUInstallDirs)

foreach(page lhrsfs.1 lhrsd.8)
  cmake_path(GET page STEM program)
  string(REGEX MATCH ".$" section ${page})
  add_custom_command(
    OUTPUT ${page}.gz
    COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/manual $<TARGET_FILE:${program}> ${CMAKE_CURRENT_SOURCE_DIR}/${page}.in ${page}.gz
    DEPENDS ${program} manual ${page}.in
    VERBATIM)
  install(FILES ${CMAKE_CURRENT_BINARY_DIR}/${page}.gz DESTINATION ${CMAKE_INSTALL_MANDIR}/man${section})
  install(FILES completion.bash DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions RENAME ${program})
endforeach()
add_custom_target(manuals ALL DEPENDS lhrsfs.1.gz lhrsd.8.gz)

# `up` looks for lhrsd beside itself.
install(TARGETS lhrsfs lhrsd)
install(FILES lhrsd-coordinator.service lhrsd-node@.service DESTINATION lib/systemd/system)
install(FILES sysusers.conf DESTINATION lib/sysusers.d RENAME lhrsfs.conf)
install(FILES ${PROJECT_SOURCE_DIR}/README.md TYPE DOC)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/docs TYPE DOC)

set(CPACK_GENERATOR DEB)
set(CPACK_PACKAGE_CONTACT "The lhrsfs project")
set(CPACK_PACKAGE_DESCRIPTION_SUMMARY "distributed filesystem that adds parity as it grows")
set(CPACK_PACKAGE_DESCRIPTION "The FUSE client and the daemons of lhrsfs. Nodes serve blocks and names\nas records, and Reed-Solomon parity protects them.")
set(CPACK_STRIP_FILES ON)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION admin)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_DEPENDS "adduser, fuse3")
set(CPACK_DEBIAN_PACKAGE_SUGGESTS "bash-completion, etcd-server, prometheus")
set(CPACK_DEBIAN_PACKAGE_CONTROL_STRICT_PERMISSION ON)
foreach(script postinst prerm postrm)
  list(APPEND CPACK_DEBIAN_PACKAGE_CONTROL_EXTRA ${CMAKE_CURRENT_SOURCE_DIR}/${script})
endforeach()
include(CPack)
